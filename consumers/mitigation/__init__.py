"""`sketchwatch mitigate`: from attack alerts to BGP routes and calls of a notify script."""
