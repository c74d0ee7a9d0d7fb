import socket

import pytest


@pytest.fixture(autouse=True)
def _no_network(monkeypatch):
    """Some libraries download coastlines or report their use. None may try it here."""
    attempts = []

    def refuse(*address, **_):
        attempts.append(address)
        raise OSError("The tests have no network.")

    monkeypatch.setattr(socket, "getaddrinfo", refuse)
    monkeypatch.setattr(socket.socket, "connect", refuse)
    monkeypatch.setenv("MLFLOW_DISABLE_TELEMETRY", "true")
    yield
    assert not attempts
