"""Turn what a user passes as a policy into a checked `BatchPolicy`.

Start with `checked.py`. It calls the policy through `calling.py`, and `outputs.py` reads the
answer. All inspection of wrappers and of other libraries' objects is in `audit/`.
"""

__all__: list[str] = []
