"""Finding, loading and calling the shared libraries."""
