"""Serves the router's metrics to Prometheus.

`exporter.py` opens the port that the config names, and `server.py` answers HTTP requests on it.
`series.py` says which metrics there are. `exposition.py` turns them into text with
`prometheus_client`, and is imported only when the config turns the metrics on.
"""
