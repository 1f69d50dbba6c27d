"""Makes a closure repeatable: notes what it changes, puts that back, and notices when it cannot."""
