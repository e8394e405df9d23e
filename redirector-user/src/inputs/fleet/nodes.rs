//! Each node's report of what it serves.

use std::{collections::BTreeMap, time::SystemTime};

use serde::{Deserialize, Serialize};

use super::{
    Error, Fleet, Node, Served, link,
    record::{decode, encode, key},
    session::{Session, TIMEOUT},
};

#[derive(Default, Serialize, Deserialize)]
struct Report {
    name: String,
    release: String,
    dcdns: BTreeMap<String, Served>,
}

impl Fleet {
    pub(super) async fn report_self(&self, session: &Session) -> anyhow::Result<()> {
        let report = encode(&Report {
            name: self.node.clone(),
            release: env!("CARGO_PKG_VERSION").into(),
            dcdns: self.served.borrow().clone(),
        });
        session.nodes.put(key(&[&self.node]), report).await?;
        Ok(())
    }

    /// The nodes that have reported in the last hour, each compared with what it should serve.
    pub async fn nodes(&self, wanted: &BTreeMap<String, Served>) -> Result<Vec<Node>, Error> {
        let read = self.call(TIMEOUT * 3, |session| async move {
            Ok(link::read_all(&session.nodes).await?.1)
        });
        let entries = read.await?.into_values();
        let nodes = entries.filter_map(|entry| {
            let report = decode(&entry.value).unwrap_or_else(|_| {
                Some(Report {
                    name: entry.key.replace('=', "."),
                    release: "unknown".into(),
                    ..Report::default()
                })
            })?;
            let age = SystemTime::from(entry.created)
                .elapsed()
                .unwrap_or_default();
            let lags = |(name, served): &(&String, &Served)| {
                wanted.get(*name).is_some_and(|wanted| {
                    served.drained != wanted.drained
                        || served.weights != wanted.weights
                        || (wanted.version.is_some() && served.version != wanted.version)
                })
            };
            let lagging = report.dcdns.iter().filter(lags);
            Some(Node {
                lagging: lagging.map(|(name, _)| name.clone()).collect(),
                name: report.name,
                release: report.release,
                last_seen: age.as_secs(),
                silent: age > self.lease(),
                dcdns: report.dcdns,
            })
        });
        Ok(nodes.collect())
    }
}
