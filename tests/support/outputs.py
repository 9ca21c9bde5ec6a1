"""Messages as a consumer of the topics sees them."""

import json

import msgspec


def as_json(message):
    return json.loads(msgspec.json.encode(message))


def published(outputs):
    return [output._replace(message=as_json(output.message)) for output in outputs]
