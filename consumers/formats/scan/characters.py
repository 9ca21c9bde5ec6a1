"""The bytes that scanners look for."""

NEWLINE, RETURN, SPACE, QUOTE, BACKSLASH, COLON, SEMICOLON, COMMA = b'\n\r "\\:;,'
OPEN, CLOSE, OPEN_LIST, CLOSE_LIST = b"{}[]"
TAB = ord("\t")
ZERO, DOT, MINUS, PLUS = b"0.-+"
