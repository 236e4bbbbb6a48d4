"""What the learners share, and `Learner`, which runs one on DiagGym."""

__all__: list[str] = []
