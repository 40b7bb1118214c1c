"""Who decodes what: the schemes of access, their layout as arrays, and the receivers."""
