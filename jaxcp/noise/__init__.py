"""The default noise, ``errors="auto"``: short memory, a slow component or long memory.

`kinds` lists the noises and their prior, `evidence` gives each one's marginal likelihood, and
`weighing` sums those for one change. Both the tests and the posteriors start from that sum.
"""
