//! Why a client gets what it gets.

mod survey;

use std::{fmt, net::IpAddr};

use anyhow::bail;
use redirector_cdni::base::{
    name::{Name, Pattern},
    prefix::{Prefix, to_bits},
};
use serde::{Deserialize, Serialize};

use super::{
    atoms::Atom,
    candidates::Fault,
    choose::{Loss, Situation},
    coverage::{self, Rank},
    groups,
    inputs::Inputs,
    model::{CompileCache, Model},
};
use crate::{
    config::{
        Config,
        host::{Delegation, Host},
    },
    table::{Choice, Client, SHARES, Service, Share, Table},
    zone::Zones,
};

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub struct Explanation {
    pub name: Name,
    /// The configured host that the name matches.
    pub host: Pattern,
    pub address: IpAddr,
    pub dns: Option<Reasoning>,
    pub http: Option<Reasoning>,
    pub https: Option<Reasoning>,
    /// What is kept out of the table, and why. The compiler knows nothing of that.
    #[serde(default)]
    pub holds: Vec<String>,
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub struct Reasoning {
    /// More than one means that each query draws among them.
    pub answers: Vec<Answer>,
    /// The ECS scope, as the address's family counts it.
    pub scope: u8,
    /// As an ECS subnet, this address would give way to the resolver's own.
    pub ecs_ignored: bool,
    /// The host is sticky, and the client's subnet decides among several.
    #[serde(default)]
    pub sticky: bool,
    /// The host has `ecs = false`, so this is the answer to a resolver at the address.
    #[serde(default)]
    pub ecs_off: bool,
    pub dcdns: Vec<Verdict>,
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub struct Answer {
    /// Absent if the dCDN is asked for each request.
    pub target: Option<String>,
    /// Absent for the host's default.
    pub dcdn: Option<String>,
    pub percent: f64,
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub struct Verdict {
    pub name: String,
    pub chosen: bool,
    pub reason: String,
    /// The position, in its advertisement, of the dCDN's RedirectTarget for this client.
    pub capability: Option<usize>,
    /// What in that capability covers the address.
    pub footprint: Option<String>,
}

/// `table` must have been compiled from the same inputs.
pub fn explain(
    config: &Config,
    zones: &Zones,
    inputs: &Inputs,
    (table, cache): (&Table, &CompileCache),
    name: &Name,
    address: IpAddr,
) -> anyhow::Result<Explanation> {
    let model = Model::new(config, zones, inputs, cache)?;
    let position = model.hosts.names.find(name.wire());
    let Some(&position) = position.filter(|_| {
        Service::ALL
            .iter()
            .any(|&service| table.host(name.wire(), service).is_some())
    }) else {
        bail!("{name} is not steered: no [[host]] matches it, or its zone has records for it");
    };
    let (host, bits) = (model.hosts.entries[position].config, to_bits(address));
    let profile = &model.hosts.profiles[model.hosts.profile_of[position] as usize];
    let atom = Atom::at(bits, &groups::coverages(&model, profile), &model.coverages);

    let [dns, http, https] = Service::ALL.map(|service| {
        let (_, route) = table.host(name.wire(), service)?;
        let decision = table.decide(
            route,
            Client {
                source: bits,
                subnet: Some(bits),
            },
        );
        let choice = decision.choice;
        let mut shares: Vec<_> = choice.shares().filter(|share| share.amount > 0).collect();
        if choice.is_sticky() {
            let amount = SHARES;
            shares = Vec::from_iter(choice.draw(0).map(|offer| Share { offer, amount }));
        }
        let mut answers: Vec<_> = (shares.iter())
            .map(|share| Answer {
                target: share.offer.target.describe(service.scheme(), name),
                dcdn: Some(share.offer.dcdn.name.clone()),
                percent: Share::percent(share.amount),
            })
            .collect();
        let left = SHARES - shares.iter().map(|share| share.amount).sum::<u32>();
        if left > 0 {
            let target = match service {
                Service::Dns => host.dns_default.as_ref().map(ToString::to_string),
                _ => host.http_default.as_ref().map(ToString::to_string),
            };
            answers.push(Answer {
                target,
                dcdn: None,
                percent: Share::percent(left),
            });
        }
        let situation = Situation {
            model: &model,
            profile,
            atom: &atom,
            own: &atom,
            service,
        };
        let verdicts = (0..config.dcdns.len() as u16)
            .map(|dcdn| verdict(situation, dcdn, host, (choice, &answers), bits));
        Some(Reasoning {
            dcdns: verdicts.collect(),
            answers,
            sticky: choice.is_sticky(),
            ecs_off: !host.ecs,
            scope: if address.is_ipv4() && host.ecs {
                decision.around_client.family_length()
            } else {
                decision.scope
            },
            ecs_ignored: decision.by_source,
        })
    });
    Ok(Explanation {
        name: name.clone(),
        host: host.name.clone(),
        address,
        dns,
        http,
        https,
        holds: Vec::new(),
    })
}

fn verdict(
    situation: Situation,
    dcdn: u16,
    host: &Host,
    (choice, answers): (Choice, &[Answer]),
    address: u128,
) -> Verdict {
    let candidate = &situation.model.candidates.dcdns[usize::from(dcdn)];
    let (config, delegation) = (candidate.config, host.delegation);
    let chosen = answers
        .iter()
        .any(|answer| answer.dcdn.as_ref() == Some(&config.name));
    let eligible = situation.profile.dcdns.contains(&dcdn);
    let (priority, weight) = (
        host.priority(config),
        candidate.state.weights.of(config, host),
    );
    let share = (choice.shares()).find(|it| it.offer.dcdn.name == config.name && it.amount > 0);
    let reason = match situation.bid(dcdn) {
        _ if delegation == Delegation::Never => "a fallback name is never delegated".into(),
        _ if config.surrogate && delegation == Delegation::Dcdns => {
            "a surrogate serves only uCDNs' hosts".into()
        }
        _ if !eligible => "its allow.hosts does not include this host".into(),
        Ok(_) if weight == 0 => "its weight for this host is 0".into(),
        Ok(bid) if chosen => {
            let restraint = bid
                .restraint
                .map(|it| format!("; keeps {}% of its share: {}", it.keep_percent, it.reason));
            format!(
                "priority {priority}, weight {weight}{}",
                restraint.unwrap_or_default()
            )
        }
        Ok(_) => match share.map(|it| Share::percent(it.amount)) {
            Some(percent) => format!("its share, {percent}%, is of other subnets"),
            None => format!("its priority, {priority}, loses to a lower one"),
        },
        Err(Loss::NotCovered) if covers_for_other_hosts(situation, dcdn, address) => {
            "its capability here leaves this host out of redirecting-hosts".into()
        }
        Err(loss) => describe_loss(loss, situation.service),
    };
    let winner = situation.winner(dcdn).filter(|_| eligible);
    let rank = winner.map(|winner| {
        situation
            .model
            .coverages
            .get(winner.coverage)
            .get(address)
            .1
    });
    Verdict {
        name: config.name.clone(),
        chosen,
        reason,
        capability: winner.map(|winner| winner.index),
        footprint: rank.map(|rank| describe_rank(rank, address)),
    }
}

fn covers_for_other_hosts(situation: Situation, dcdn: u16, address: u128) -> bool {
    let model = situation.model;
    let mut targets = model.candidates.dcdns[usize::from(dcdn)].targets.iter();
    targets.any(|it| model.coverages.get(it.coverage).get(address).1 != coverage::UNCOVERED)
}

fn describe_loss(loss: Loss, service: Service) -> String {
    match loss {
        Loss::NoAdvertisement => "it has no advertisement",
        Loss::NotCovered => "no footprint covers the address for this host",
        Loss::NoTarget if service == Service::Dns => "its capability here has no dns-target",
        Loss::NoTarget => "its capability here has no http-target",
        Loss::NotAllowed => "its allow.prefixes does not include the address",
        Loss::Mode => "it does not advertise this redirection mode here",
        Loss::Protocol => "it does not advertise the delivery protocol here",
        Loss::Downgrade => "its http-target is plain HTTP, and the host has keep-https",
        Loss::OtherFamily => "its http-target is an address of another family than the client's",
        Loss::Drained => "it is drained",
        Loss::Fault(Fault::Unhealthy) => "its target is unhealthy",
        Loss::Fault(Fault::Loop) => "its target is a steered name of ours, which would loop",
        Loss::Restrained(restraint) => &restraint.reason,
    }
    .to_owned()
}

fn describe_rank(rank: Rank, address: u128) -> String {
    match rank {
        coverage::COUNTRY => "countrycode".into(),
        coverage::SUBDIVISION => "subdivisioncode".into(),
        coverage::ASN => "asn".into(),
        coverage::PREFIX.. => Prefix::new(address, rank - coverage::PREFIX).to_string(),
        _ => "global".into(),
    }
}

impl fmt::Display for Explanation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "{} for {} (host {})", self.name, self.address, self.host)?;
        for (label, reasoning) in [
            ("DNS", &self.dns),
            ("HTTP", &self.http),
            ("HTTPS", &self.https),
        ] {
            let Some(reasoning) = reasoning else { continue };
            writeln!(f)?;
            for answer in &reasoning.answers {
                let target = answer.target.as_deref().unwrap_or("asked for each request");
                write!(
                    f,
                    "{label}: {target} ({})",
                    answer.dcdn.as_deref().unwrap_or("the default")
                )?;
                if reasoning.answers.len() > 1 {
                    write!(f, " for {}%", answer.percent)?;
                }
                writeln!(f)?;
            }
            if label == "DNS" {
                writeln!(f, "  scope /{}", reasoning.scope)?;
                if reasoning.ecs_off {
                    writeln!(
                        f,
                        "  The host ignores ECS: this is for a resolver at this address."
                    )?;
                } else if reasoning.ecs_ignored {
                    writeln!(
                        f,
                        "  As an ECS subnet, this address gives way to the resolver's own."
                    )?;
                }
            }
            if reasoning.sticky {
                writeln!(
                    f,
                    "  The host is sticky: this subnet gets the same each time."
                )?;
            }
            for verdict in &reasoning.dcdns {
                write!(
                    f,
                    "  {} {}: {}",
                    verdict.name,
                    if verdict.chosen { "won" } else { "lost" },
                    verdict.reason
                )?;
                if let (Some(index), Some(footprint)) = (verdict.capability, &verdict.footprint) {
                    write!(f, " (capabilities[{index}], {footprint})")?;
                }
                writeln!(f)?;
            }
        }
        (self.holds.iter()).try_for_each(|hold| write!(f, "\n{hold}"))
    }
}
