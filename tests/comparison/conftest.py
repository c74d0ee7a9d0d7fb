import pytest


@pytest.fixture(autouse=True)
def _these_tests_read_no_picture(no_pictures):
    pass
