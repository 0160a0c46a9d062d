"""`mmm bench`: suites of cases, in each of which contenders take turns at one product."""
