"""The only code that touches a Context between steps."""
