//! ALTO messages (RFC 7285, 8895, 9241).
