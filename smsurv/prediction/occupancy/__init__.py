"""The occupancy of any graph of states: who is where, for how long, and after how many moves."""
