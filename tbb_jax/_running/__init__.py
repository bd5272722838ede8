"""What every loop shares: its drivers, budget, history, progress bar and batching."""
