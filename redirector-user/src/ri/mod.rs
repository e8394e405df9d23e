//! Recursive redirection (RFC 7975).
