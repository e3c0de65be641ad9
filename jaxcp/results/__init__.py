"""Result types. Their public names are those in `jaxcp`."""
