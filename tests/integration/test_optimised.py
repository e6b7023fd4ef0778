from support import run_python


def test_every_tier_is_right_at_its_highest_effort():
    run_python("tests/fully_optimised.py", optimised=True, PYTHONPATH=".")
