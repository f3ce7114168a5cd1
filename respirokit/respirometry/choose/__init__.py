"""The verdict among the candidates, and the cautions that go with it."""
