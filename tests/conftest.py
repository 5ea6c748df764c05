def pytest_sessionstart(session):
    """Compile once, so that every worker and subprocess finds the loops on disk."""
    if not hasattr(session.config, "workerinput"):
        from roa_cert.search.enlargement.continuation import warm_up_search_for_V

        warm_up_search_for_V()
