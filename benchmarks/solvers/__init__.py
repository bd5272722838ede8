"""What solves it: our calls and the peers, behind one signature."""
