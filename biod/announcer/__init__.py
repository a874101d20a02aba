"""The announcer: posts each new blob over AMQP."""
