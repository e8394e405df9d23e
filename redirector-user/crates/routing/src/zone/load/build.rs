//! Builds one zone, of records that can stand beside each other and beside the hosts.

use anyhow::{Result, anyhow, bail, ensure};
use domain::{
    base::{
        Record, Serial, Ttl,
        iana::{Class, Rtype},
        rdata::{ComposeRecordData, RecordData},
    },
    rdata::{Ns, Soa},
};
use foldhash::{HashMap, HashSet};
use redirector_cdni::base::name::{Name, Pattern, PatternMap};

use crate::{
    config::{dns, host::Host},
    zone::{
        file::{self, MAX_TYPES},
        model::{Data, Rrset, WireName, Zone, wire_name},
        transfer::Transfer,
    },
};

/// As many address records as fit a TCP message, in round figures.
const MAX_RRSET: usize = 4000;
/// The TTL of the SOA and NS records that are made from `nameservers`.
const APEX_TTL: u32 = 3600;
/// Of one kind.
const MAX_WARNINGS: usize = 10;

pub type Hosts<'a> = PatternMap<&'a Host>;

/// Any fault refuses the zone.
pub fn from_file(
    settings: &dns::Zone,
    hosts: &Hosts,
    room: usize,
    has_backend: bool,
) -> Result<Zone> {
    let mut builder = Builder::new(settings, hosts);
    let apex = &settings.name;
    if settings.primary.is_some() {
        builder.zone.expired = true;
        return Ok(builder.finish());
    }
    if let Some(path) = &settings.file {
        let records = file::scan(path, apex, room, &mut |record| {
            let (owner, place) = (&record.owner, &record.place);
            if !owner.is_within(apex) {
                let warning = || {
                    format!("{place}: {owner} is outside the zone {apex}, so the record is ignored")
                };
                builder.warnings.add(warning);
                return Ok(());
            }
            builder.add(owner, record.ttl, record.data)
        })?;
        builder.zone.records = records;
    }
    if let Some(rtype) = builder.complete_apex()?
        && let Some(path) = settings.file.as_ref().filter(|_| !has_backend)
    {
        bail!(
            "{}: there is no {rtype} record at {apex}; add one, or give the zone nameservers",
            path.display()
        );
    }
    Ok(builder.finish())
}

/// A faulty record is left out, as refusing it would freeze the zone.
pub fn from_transfer(
    settings: &dns::Zone,
    hosts: &Hosts,
    transfer: &Transfer,
    expired: bool,
) -> Result<Zone> {
    let (mut builder, apex) = (Builder::new(settings, hosts), &settings.name);
    for record in transfer.records() {
        let (owner, rtype) = (&record.owner, record.rtype);
        let added = file::from_wire(rtype, &record.data).and_then(|data| {
            ensure!(owner.is_within(apex), "it is outside the zone");
            builder.add(owner, file::valid_ttl(record.ttl), data)
        });
        if let Err(cause) = added {
            ensure!(rtype != Rtype::SOA, "its SOA record is faulty: {cause}");
            let warning = || {
                format!("zone {apex}: the primary's {rtype} record of {owner} is hidden: {cause}")
            };
            builder.warnings.add(warning);
        }
    }
    if let Some(rtype) = builder.complete_apex()? {
        return Err(anyhow!(
            "it has no {rtype} record at its apex; add one at the primary"
        ));
    }
    Ok(Zone {
        expired,
        records: transfer.count,
        transfer: Some(transfer.clone()),
        ..builder.finish()
    })
}

/// Keeps the first few, and counts the rest.
#[derive(Default)]
pub struct Warnings {
    kept: Vec<String>,
    omitted: usize,
}

impl Warnings {
    pub fn add(&mut self, warning: impl FnOnce() -> String) {
        if self.kept.len() < MAX_WARNINGS {
            self.kept.push(warning());
        } else {
            self.omitted += 1;
        }
    }

    pub fn finish(mut self) -> Vec<String> {
        if let Some(last) = self.kept.last_mut().filter(|_| self.omitted > 0) {
            *last += &format!(" (and {} more like it)", self.omitted);
        }
        self.kept
    }
}

struct Builder<'a> {
    zone: Zone,
    settings: &'a dns::Zone,
    hosts: &'a Hosts<'a>,
    /// The records of each set that has been given a second one, in canonical form.
    members: HashSet<(Name, Rtype, Vec<u8>)>,
    is_signed: bool,
    warnings: Warnings,
}

impl<'a> Builder<'a> {
    fn new(settings: &'a dns::Zone, hosts: &'a Hosts<'a>) -> Self {
        let zone = Zone {
            apex: settings.name.clone(),
            expired: false,
            chain: None,
            nodes: HashMap::from_iter([(settings.name.clone(), Default::default())]),
            negative_soa: Vec::new(),
            records: 0,
            transfer: None,
            warnings: Vec::new(),
        };
        Self {
            zone,
            settings,
            hosts,
            members: HashSet::default(),
            is_signed: false,
            warnings: Warnings::default(),
        }
    }

    fn add(&mut self, owner: &Name, ttl: u32, data: Data) -> Result<()> {
        let (apex, rtype, pattern) = (&self.zone.apex, data.rtype(), pattern(owner));
        match rtype {
            Rtype::SOA => ensure!(
                owner == apex,
                "the SOA record is at {owner}, but the zone is {apex}"
            ),
            Rtype::CNAME => ensure!(
                owner != apex,
                "a CNAME cannot stand at the apex, beside SOA and NS (RFC 1034 §3.6.2)"
            ),
            Rtype::NS => ensure!(
                !pattern.wildcard,
                "a wildcard cannot be delegated (RFC 4592 §4.2)"
            ),
            Rtype::RRSIG | Rtype::NSEC | Rtype::NSEC3 => {
                self.is_signed = true;
                return Ok(());
            }
            _ => ensure!(
                !matches!(rtype.to_int(), 0 | 41 | 128..=255),
                "{rtype} is not a type of data (RFC 6895 §3.1)"
            ),
        }
        let host = self.hosts.covering(&pattern).next();
        ensure!(
            !host.is_some_and(|host| host.name == pattern && host.dns_default.is_some()),
            "{pattern} is steered by DNS, so its {rtype} record would never be served; remove the record or the host's dns-default"
        );
        self.insert(owner, ttl, data)
    }

    fn insert(&mut self, owner: &Name, ttl: u32, data: Data) -> Result<()> {
        let rtype = data.rtype();
        let rrsets = &mut self.zone.add_name(owner).rrsets;
        let Some(rrset) = rrsets.iter_mut().find(|rrset| rrset.rtype == rtype) else {
            ensure!(
                rrsets.iter().all(|other| may_coexist(rtype, other.rtype)),
                "{owner} has a CNAME beside other records (RFC 1034 §3.6.2); remove one"
            );
            ensure!(
                rrsets.len() < MAX_TYPES,
                "{owner} has more than {MAX_TYPES} types of records"
            );
            rrsets.reserve_exact(1);
            rrsets.push(Rrset::new(rtype, ttl, vec![data]));
            return Ok(());
        };
        let member = |data: &Data| {
            let mut canonical = Vec::new();
            let Ok(()) = data.compose_canonical_rdata(&mut canonical);
            (owner.clone(), rtype, canonical)
        };
        if let [first] = &rrset.data[..] {
            self.members.insert(member(first));
        }
        // RFC 2181 §5: a set has no duplicates, and one TTL. As in BIND, a later part of it sets that.
        if self.members.insert(member(&data)) {
            ensure!(
                ![Rtype::CNAME, Rtype::DNAME, Rtype::SOA].contains(&rtype),
                "{owner} has a second {rtype} record; remove one"
            );
            ensure!(
                rrset.data.len() < MAX_RRSET,
                "{owner} has more than {MAX_RRSET} {rtype} records"
            );
            if rrset.data.len() < 4 {
                rrset.data.reserve_exact(1);
            }
            rrset.data.push(data);
        }
        rrset.ttl = ttl;
        Ok(())
    }

    /// Makes the SOA and NS records that are missing, and names a type that cannot be made.
    fn complete_apex(&mut self) -> Result<Option<Rtype>> {
        let (apex, servers) = (&self.settings.name, &self.settings.nameservers);
        let soa = servers.first().map(|primary| made_soa(apex, primary));
        let ns = servers
            .iter()
            .map(|name| Data::Ns(Ns::new(wire_name(name))));
        for (rtype, made) in [(Rtype::SOA, Vec::from_iter(soa)), (Rtype::NS, ns.collect())] {
            if self.zone.rrset(apex.wire(), rtype).is_none() {
                if made.is_empty() {
                    return Ok(Some(rtype));
                }
                (made.into_iter()).try_for_each(|data| self.insert(apex, APEX_TTL, data))?;
            }
        }
        Ok(None)
    }

    fn finish(self) -> Zone {
        let (apex, mut negative_soa) = (&self.settings.name, Vec::new());
        if let Some((ttl, soa)) = self.zone.soa() {
            let Ok(()) = Record::new(wire_name(apex), Class::IN, Ttl::from_secs(ttl), soa)
                .compose(&mut negative_soa);
        }
        let mut warnings = self.warnings.finish();
        if self.is_signed && self.settings.dnssec.is_none() {
            warnings.push(format!(
                "zone {apex} is signed, but its RRSIG, NSEC and NSEC3 records are not served, so validating resolvers \
                 will reject it; give it dnssec with its keys, remove its DS record at the parent, or serve it through dns.backend"
            ));
        }
        Zone {
            negative_soa,
            warnings,
            ..self.zone
        }
    }
}

/// RFC 2181 §10.1.
fn may_coexist(one: Rtype, other: Rtype) -> bool {
    let has = |rtype| one == rtype || other == rtype;
    !has(Rtype::CNAME) || has(Rtype::KEY) || has(Rtype::SIG) || has(Rtype::NXT)
}

/// The serial is fixed, so that every node of a fleet gives the same record.
fn made_soa(apex: &Name, primary: &Name) -> Data {
    let mailbox = [b"\x0ahostmaster", apex.wire()].concat();
    let mailbox = WireName::from_octets(mailbox.into()).unwrap_or_else(|_| WireName::root());
    let [refresh, retry, expire, minimum] = [7200, 3600, 1_209_600, 300].map(Ttl::from_secs);
    let primary = wire_name(primary);
    Data::Soa(Soa::new(
        primary,
        mailbox,
        Serial(1),
        refresh,
        retry,
        expire,
        minimum,
    ))
}

pub fn pattern(owner: &Name) -> Pattern {
    match owner.wire().strip_prefix(b"\x01*") {
        Some(parent) => Pattern::below(Name::from_wire(parent)),
        None => Pattern::exact(owner.clone()),
    }
}
