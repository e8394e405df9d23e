//! The HTTP redirector.
