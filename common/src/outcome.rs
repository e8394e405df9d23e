//! What became of a DNS packet in XDP. Each packet to a listener is counted under exactly one.

macro_rules! outcomes {
    ($($(#[$doc:meta])* $variant:ident = $label:literal,)*) => {
        #[repr(u32)]
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Outcome {
            $($(#[$doc])* $variant,)*
        }

        impl Outcome {
            pub const ALL: &[Self] = &[$(Self::$variant,)*];

            /// The name in `status` and in metrics.
            pub const fn label(self) -> &'static str {
                match self {
                    $(Self::$variant => $label,)*
                }
            }
        }
    };
}

// The order groups them: replies, then drops, then the reasons for passing up.
outcomes! {
    Answered = "answered",
    /// The answer exceeds the client's size limit, so the reply has TC.
    Truncated = "truncated",
    /// Over the rate limit, and told to use TCP.
    Slipped = "slipped",
    /// A zone's records, a referral or NODATA.
    Static = "static",
    NxDomain = "nxdomain",
    Refused = "refused",
    /// The zone has expired.
    ServFail = "servfail",

    RateLimited = "rate-limited",
    Denied = "denied",
    /// The driver refused a change after the packet had been altered.
    Failed = "failed",

    /// A fragment, IP options, a bad header checksum, or lengths that disagree.
    IpHeader = "ip-header",
    /// From a broadcast, multicast, loopback or own address, or from port 0.
    BadSource = "bad-source",
    /// A reply, another opcode, or sections that a plain query does not have.
    NotQuery = "not-query",
    Malformed = "malformed",
    /// A name for the backend, or one whose reply cannot be prepared, as below a DNAME.
    NotSteered = "not-steered",
    /// Another class, a zone transfer, a signed zone's RRSIG or NSEC, a later EDNS version, or very many options.
    Unsupported = "unsupported",
    /// The choice is a dCDN that must be asked, and no answer of it is cached.
    Recursive = "recursive",
    /// The buffer cannot grow to hold the reply.
    NoRoom = "no-room",
    /// The route check found no neighbour for the reply on this interface.
    NoRoute = "no-route",
    /// The trie is still being filled.
    NoEntry = "no-entry",
    /// For another MAC address or VLAN, or on a link that stands by.
    OtherLink = "other-link",
    /// The frame may have had a VLAN tag that XDP cannot see.
    HiddenTag = "hidden-tag",
    /// The reply is larger than the interface's MTU.
    OverMtu = "over-mtu",
    /// The query's checksum may be left to offload, and the reply's cannot be made to match.
    ChecksumOffload = "checksum-offload",
    /// Interrupted packets hold all of the CPU's workspaces.
    Busy = "busy",
    /// A signature of the zone has expired.
    Expired = "expired",
}

/// Counter slots; a power of two, so that a mask satisfies the verifier.
pub const OUTCOME_SLOTS: usize = 32;
const _: () = assert!(Outcome::ALL.len() <= OUTCOME_SLOTS);

impl Outcome {
    #[inline(always)]
    pub const fn is_reply(self) -> bool {
        self as u32 <= Self::ServFail as u32
    }

    /// Whether it is passed up as a query that is sure to reach our socket, from a known source.
    #[inline(always)]
    pub const fn is_for_our_socket(self) -> bool {
        self.is_passed_up()
            && !matches!(
                self,
                Self::IpHeader | Self::BadSource | Self::OtherLink | Self::HiddenTag
            )
    }

    #[inline(always)]
    pub const fn is_passed_up(self) -> bool {
        self as u32 >= Self::IpHeader as u32
    }
}
