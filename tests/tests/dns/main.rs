//! DNS as clients and resolvers see it: from XDP, and from userspace over UDP and TCP.

mod attach;
mod authority;
mod clients;
mod files;
mod resolver;
mod site;
mod steering;
