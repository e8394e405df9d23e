//! The routing rules, for one profile and one atom. Both the table and `explain` come from here.

use redirector_cdni::{
    base::endpoint::Scheme,
    fci::{HttpTarget, RedirectionMode},
};

use super::{
    atoms::{Atom, Member},
    candidates::{Candidate, Fault, OfferId, RedirectTarget},
    coverage::CoverageId,
    hosts::{Claim, Profile},
    inputs::Restraint,
    model::Model,
};
use crate::table::{Service, Target};

#[derive(Clone, Copy)]
pub struct Situation<'m, 'a> {
    pub model: &'m Model<'a>,
    pub profile: &'m Profile<'a>,
    pub atom: &'m Atom,
    /// The atom for the profile's split lists of claims.
    pub own: &'m Atom,
    pub service: Service,
}

/// An offer in a lineup.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Pick {
    pub offer: OfferId,
    pub tier: u8,
    /// The percentage of its share that it keeps.
    pub keep: u8,
    /// It has no share, and is for when a recursive offer gives no answer.
    pub stands_by: bool,
}

/// A dCDN that can take clients.
#[derive(Clone, Copy)]
pub struct Bid<'a> {
    pub offer: OfferId,
    /// The tightest restraint, which leaves it some of its share.
    pub restraint: Option<&'a Restraint>,
}

/// Why a dCDN cannot.
#[derive(Clone, Copy)]
pub enum Loss<'a> {
    NoAdvertisement,
    NotCovered,
    NoTarget,
    NotAllowed,
    Mode,
    Protocol,
    Downgrade,
    OtherFamily,
    Drained,
    Fault(Fault),
    Restrained(&'a Restraint),
}

impl<'m, 'a> Situation<'m, 'a> {
    /// Fills `picks` with the offers that share the clients, by priority.
    ///
    /// What a restrained dCDN sheds goes to its equals, or if they are all restrained, to the next
    /// priority.
    pub fn choose(self, picks: &mut Vec<Pick>) {
        self.pick(picks, Self::bid);
        // A target of the other address family is no worse than such a default.
        let lacks_default = |&dcdn: &u16| !self.reaches(dcdn, self.profile.default_is_ipv4);
        if picks.is_empty() && self.profile.dcdns.iter().any(lacks_default) {
            self.pick(picks, Self::bid_in_any_family);
        }
    }

    fn pick(self, picks: &mut Vec<Pick>, bid: impl Fn(Self, u16) -> Result<Bid<'a>, Loss<'a>>) {
        let offers = &self.model.candidates.offers;
        picks.clear();
        let mut stands_by = false;
        for equals in self.profile.standings.chunk_by(|a, b| a.tier == b.tier) {
            let before = picks.len();
            picks.extend(equals.iter().filter(|it| it.has_weight).filter_map(|it| {
                let bid = bid(self, it.dcdn).ok()?;
                Some(Pick {
                    offer: bid.offer,
                    tier: it.tier,
                    keep: bid.restraint.map_or(100, |it| it.keep_percent),
                    stands_by,
                })
            }));
            let tier = &picks[before..];
            stands_by |= tier.iter().any(|it| it.keep == 100);
            let is_advertised = |it: &Pick| offers[it.offer as usize].1 != Target::Recursive;
            if stands_by && tier.iter().any(is_advertised) {
                break;
            }
        }
    }

    /// Whether an ECS subnet here gives way to the packet's source.
    pub fn steers_by_source(self) -> bool {
        let is_inside = |coverage| {
            self.atom
                .member(coverage)
                .is_some_and(|member| member.inside_block)
        };
        let claims_inside = |&dcdn: &u16| {
            let candidate = self.candidate(dcdn);
            let mut claims = self
                .profile
                .claims
                .iter()
                .flat_map(|&list| self.covering(list, dcdn));
            claims.any(|(member, _)| member.inside_block)
                || candidate.recursive.is_some() && candidate.advertised().any(is_inside)
        };
        self.atom.in_special_block && !self.profile.dcdns.iter().any(claims_inside)
    }

    pub fn bid(self, dcdn: u16) -> Result<Bid<'a>, Loss<'a>> {
        let bid = self.bid_in_any_family(dcdn)?;
        let is_ipv4 = (self.http_target(bid.offer)).and_then(|it| it.host.host.is_ipv4());
        (self.reaches(dcdn, is_ipv4).then_some(bid)).ok_or(Loss::OtherFamily)
    }

    /// Whether an HTTP client is known to have this family. A name has none.
    fn reaches(self, dcdn: u16, is_ipv4: Option<bool>) -> bool {
        let families = self.candidate(dcdn).ipv4.zip(is_ipv4);
        self.service == Service::Dns
            || families.is_none_or(|(ipv4, is_ipv4)| self.covers(ipv4) == is_ipv4)
    }

    fn http_target(self, offer: OfferId) -> Option<&'m HttpTarget> {
        match &self.model.candidates.offers[offer as usize].1 {
            Target::Http(target) => Some(target),
            _ => None,
        }
    }

    fn bid_in_any_family(self, dcdn: u16) -> Result<Bid<'a>, Loss<'a>> {
        let candidate = self.candidate(dcdn);
        let offer = self.offer(dcdn)?;
        if candidate.state.drained {
            return Err(Loss::Drained);
        }
        if let Some(fault) = self.model.candidates.faults[offer as usize] {
            return Err(Loss::Fault(fault));
        }
        let is_for_host = |at| self.profile.restraints.binary_search(&(dcdn, at)).is_ok();
        let applying = (candidate.restraints.iter().enumerate())
            .filter(|&(at, (_, restraint))| restraint.hosts.is_empty() || is_for_host(at))
            .filter(|(_, (coverage, restraint))| self.covers(*coverage) != restraint.outside);
        match applying
            .map(|(_, &(_, restraint))| restraint)
            .min_by_key(|restraint| restraint.keep_percent)
        {
            Some(restraint) if restraint.keep_percent == 0 => Err(Loss::Restrained(restraint)),
            restraint => Ok(Bid {
                offer,
                restraint: restraint.filter(|restraint| restraint.keep_percent < 100),
            }),
        }
    }

    /// Whether a dCDN would bid, but for its health, its load, its weight and a drain.
    pub fn is_offered(self, dcdn: u16) -> bool {
        let faults = &self.model.candidates.faults;
        (self.offer(dcdn))
            .is_ok_and(|offer| matches!(faults[offer as usize], None | Some(Fault::Unhealthy)))
    }

    /// What its advertisement and our configuration let a dCDN offer.
    fn offer(self, dcdn: u16) -> Result<OfferId, Loss<'a>> {
        let candidate = self.candidate(dcdn);
        let winner = self.winner(dcdn);
        // A dCDN that is configured to be asked is asked, unless it does not advertise that mode.
        let offer = match candidate
            .recursive
            .map(|offer| self.recursive(candidate, winner.is_some()).map(|()| offer))
        {
            Some(Ok(offer)) => offer,
            Some(Err(loss)) if winner.is_none() => return Err(loss),
            _ => self.iterative(candidate, winner)?,
        };
        if !self.covers(candidate.allowed) {
            return Err(Loss::NotAllowed);
        }
        if !self.delivers(candidate, offer) {
            return Err(Loss::Protocol);
        }
        if self.profile.keep_https
            && self.service == Service::Https
            && self.http_target(offer).and_then(|it| it.scheme) == Some(Scheme::Http)
        {
            return Err(Loss::Downgrade);
        }
        Ok(offer)
    }

    /// The dCDN's RedirectTarget for this client: the one that names the host most exactly, then the
    /// one with the most specific footprint, then the later.
    pub fn winner(self, dcdn: u16) -> Option<&'m RedirectTarget<'a>> {
        let targets = &self.candidate(dcdn).targets;
        self.profile.claims.iter().find_map(|&list| {
            let (best, last) = self
                .covering(list, dcdn)
                .map(|(member, claim)| (member.order, claim.target))
                .max()?;
            let last = &targets[last as usize];
            if !matches!(self.offers(last), (None, Some(_))) {
                return Some(last);
            }
            // In an exact tie, an object for the other protocol alone leaves this one's alone.
            let tied = self
                .covering(list, dcdn)
                .filter(|(member, _)| member.order == best)
                .map(|(_, claim)| claim.target);
            let earlier = tied
                .filter(|&at| !matches!(self.offers(&targets[at as usize]), (None, Some(_))))
                .max();
            let earlier = earlier.map(|at| &targets[at as usize]);
            Some(
                earlier
                    .filter(|earlier| matches!(self.offers(earlier), (Some(_), None)))
                    .unwrap_or(last),
            )
        })
    }

    fn iterative(
        self,
        candidate: &Candidate,
        winner: Option<&RedirectTarget>,
    ) -> Result<OfferId, Loss<'a>> {
        if candidate.state.advertisement.is_none() {
            return Err(Loss::NoAdvertisement);
        }
        let offer = self
            .offers(winner.ok_or(Loss::NotCovered)?)
            .0
            .ok_or(Loss::NoTarget)?;
        self.check_mode(
            candidate,
            RedirectionMode::DnsIterative,
            RedirectionMode::HttpIterative,
        )?;
        Ok(offer)
    }

    /// A dCDN is asked within the footprints of its RedirectTargets; if it has none, within those of
    /// its other capabilities; and without an advertisement source, everywhere.
    fn recursive(self, candidate: &Candidate, has_winner: bool) -> Result<(), Loss<'a>> {
        if candidate.config.fci.is_none() {
            return Ok(());
        }
        if candidate.state.advertisement.is_none() {
            return Err(Loss::NoAdvertisement);
        }
        let by_others = || candidate.advertised().any(|coverage| self.covers(coverage));
        let covered = if candidate.targets.is_empty() {
            by_others()
        } else {
            has_winner
        };
        if !covered {
            return Err(Loss::NotCovered);
        }
        self.check_mode(
            candidate,
            RedirectionMode::DnsRecursive,
            RedirectionMode::HttpRecursive,
        )
    }

    fn check_mode(
        self,
        candidate: &Candidate,
        dns: RedirectionMode,
        http: RedirectionMode,
    ) -> Result<(), Loss<'a>> {
        let wanted = if self.service == Service::Dns {
            dns
        } else {
            http
        };
        self.lists(&candidate.modes, |&mode| mode == wanted)
            .then_some(())
            .ok_or(Loss::Mode)
    }

    fn delivers(self, candidate: &Candidate, offer: OfferId) -> bool {
        let scheme = self.http_target(offer).and_then(|target| target.scheme);
        let scheme = scheme.or(self.service.scheme());
        let lists = |wanted: &dyn Fn(&String) -> bool| self.lists(&candidate.protocols, wanted);
        match scheme {
            // Any version will do: the client and the dCDN settle that.
            Some(Scheme::Http) => lists(&|protocol| protocol.split('/').next() == Some("http")),
            Some(Scheme::Https) => lists(&|protocol| protocol.split('/').next() == Some("https")),
            None => self
                .profile
                .delivery_protocols
                .iter()
                .all(|needed| lists(&|protocol| protocol.eq_ignore_ascii_case(needed))),
        }
    }

    /// Whether a covering capability lists a value, or the dCDN has no capability of that type.
    fn lists<T>(self, capabilities: &[(CoverageId, &[T])], wanted: impl Fn(&T) -> bool) -> bool {
        capabilities.is_empty()
            || capabilities
                .iter()
                .any(|&(coverage, values)| self.covers(coverage) && values.iter().any(&wanted))
    }

    /// A dCDN's claims in a list that cover the atom, each with the member by which it does.
    fn covering(self, list: u32, dcdn: u16) -> impl Iterator<Item = (&'m Member, &'m Claim)> {
        let claims = &self.model.hosts.claim_lists[list as usize];
        let is_split = self.model.patches.is_split(list);
        let atom = if is_split { self.own } else { self.atom };
        atom.members.iter().flat_map(move |member| {
            let key = (dcdn, member.coverage);
            let from = claims.partition_point(|claim| (claim.dcdn, claim.coverage) < key);
            let equal = claims[from..]
                .iter()
                .take_while(move |claim| (claim.dcdn, claim.coverage) == key);
            equal.map(move |claim| (member, claim))
        })
    }

    /// A RedirectTarget's offers for this protocol and for the other.
    fn offers(self, target: &RedirectTarget) -> (Option<OfferId>, Option<OfferId>) {
        if self.service == Service::Dns {
            (target.dns, target.http)
        } else {
            (target.http, target.dns)
        }
    }

    fn covers(self, coverage: CoverageId) -> bool {
        self.atom.member(coverage).is_some()
    }

    fn candidate(self, dcdn: u16) -> &'m Candidate<'a> {
        &self.model.candidates.dcdns[usize::from(dcdn)]
    }
}
