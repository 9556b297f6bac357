"""From a request to a dataset. `pipeline` takes the steps, which are the other files."""
