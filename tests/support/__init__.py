"""Systems, statistics and independent references that the tests share."""
