"""The trusted core. Only code here can make a claim proved, and it imports nothing else of ours."""
