"""What a sketch raises when it is asked to read or merge the wrong thing."""


class CorruptSketchError(ValueError):
    """The bytes are damaged, hold another kind of sketch, or come from a newer release."""


class IncompatibleSketchError(ValueError):
    """The two sketches differ in kind, size or seed, so a merge would be meaningless."""
