"""The multi-state model: any graph of states, from exact stays or from visits."""
