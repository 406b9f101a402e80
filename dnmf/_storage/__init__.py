"""Disks, web servers and buckets as they behave: what is there, what failed, and who sees what."""
