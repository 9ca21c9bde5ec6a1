"""From files to messages, and from messages to columns."""
