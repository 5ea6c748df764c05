"""The trusted core. Only code here, and in `model`, can make a level proved."""
