"""One object for each loss: its value, its gradient, its scale, and W from H."""
