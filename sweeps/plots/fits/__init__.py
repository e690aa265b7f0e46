"""Static figures of a fit, drawn from the explorer's descriptions of its charts."""
