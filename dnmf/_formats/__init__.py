"""Files: one module for each format that `read` takes, and the formats that dnmf stores."""
