"""Why a model has no answer, or why none was found."""
