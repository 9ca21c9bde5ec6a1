"""An answer that the API will not give."""


class HttpError(Exception):
    """Becomes a response with this status and the body {"error": message}."""

    def __init__(
        self, status: int, message: str, parameter: str | None = None, position: int | None = None
    ) -> None:
        super().__init__(message)
        self.status, self.parameter, self.position = status, parameter, position
