//! A configuration in many files.

use std::fs;

use anyhow::Result;
use redirector_lab::dns::Query;

use crate::site::Site;

const INCLUDE: &str = "include = ['hosts.d/*.toml']";

fn customer(site: &Site, name: &str, default: &str) -> Result<()> {
    let text = format!("[[host]]\nname = '{name}.cdn.example'\ndns-default = '{default}'\n");
    site.write(&format!("hosts.d/{name}.toml"), text)
}

fn target(site: &Site, name: &str) -> Result<Option<String>> {
    let reply = site.client().udp(&Query::new(name))?;
    Ok(reply.target().map(str::to_owned))
}

#[test]
fn a_reload_follows_the_files_that_come_change_and_go() -> Result<()> {
    let mut site = Site::new()?;
    customer(&site, "a", "one.example")?;
    customer(&site, "b", "one.example")?;
    site.serve(INCLUDE)?;
    let targets =
        |site: &Site| ["a", "b", "c"].map(|it| target(site, &format!("{it}.cdn.example")).unwrap());
    let [one, two] = ["one.example", "two.example"].map(|it| Some(it.to_owned()));
    assert_eq!(targets(&site), [one.clone(), one.clone(), None]);

    fs::remove_file(site.dir().join("hosts.d/a.toml"))?;
    customer(&site, "b", "two.example")?;
    customer(&site, "c", "one.example")?;
    site.reload()?;
    let after = [None, two, one];
    assert_eq!(targets(&site), after);

    let folder = site.dir().join("hosts.d");
    fs::copy(folder.join("b.toml"), folder.join("b2.toml"))?;
    let refusal = site.refusal(&["reload"])?;
    let places = ["hosts.d/b.toml, line 2", "hosts.d/b2.toml, line 2"];
    assert!(places.iter().all(|it| refusal.contains(it)), "{refusal}");
    fs::rename(&folder, site.dir().join("elsewhere"))?;
    assert!(
        site.refusal(&["reload"])?
            .contains("cannot read the folder")
    );
    assert_eq!(targets(&site), after);
    Ok(())
}

#[test]
fn ten_thousand_customers_have_a_file_each() -> Result<()> {
    let mut site = Site::new()?;
    (0..10_000).try_for_each(|it| customer(&site, &format!("c{it}"), &format!("d{it}.example")))?;
    site.serve(INCLUDE)?;
    assert_eq!(site.status()?["table"]["hosts"], 10_001);
    assert_eq!(
        target(&site, "c9876.cdn.example")?.unwrap(),
        "d9876.example"
    );
    Ok(())
}
