"""What only data on Dask needs. Dask is an extra, and only `connection` imports it."""
