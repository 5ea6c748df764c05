"""The statement that is proved: its text, and the loop that the text means."""
