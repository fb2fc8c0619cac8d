"""The pages of the console, for an operator on a phone or a control room's screen. They are handed what they show."""
