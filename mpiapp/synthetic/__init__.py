"""The seeded scene that the demo and the tests plant."""
