"""Tables with named columns: of rates, readings, wells, probes and samples."""
