"""Reviews and studies on a Dask cluster. Dask is an extra, and only `connection` imports it."""
