"""How it is measured and shown: timing, tables and plots."""
