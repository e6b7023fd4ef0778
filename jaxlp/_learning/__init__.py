"""Decision-focused learning, in whichever array library the caller works in."""
