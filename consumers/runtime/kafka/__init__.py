"""Kafka clients and topics, as both stages use them."""
