"""The swing-up laws, as formulas and with their gains."""
