"""Maximum likelihood for factor models.

`problem` standardises the data, `starts` says where to begin, and `search` climbs from there in the
`coordinates`. `storing` normalises the estimate and writes it into a model, and `result` reports
it.
"""
