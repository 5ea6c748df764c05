"""The statement that is proved: its text, and the closed loop that the text means."""
