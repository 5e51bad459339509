"""Random streams, and exact samplers that draw from them in every lane at once."""
