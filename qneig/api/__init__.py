"""The public calls. They wire the parts below together."""
