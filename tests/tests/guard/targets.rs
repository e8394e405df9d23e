//! Targets whose names do not exist. The router is its own resolver, in a namespace with no way out.

use anyhow::Result;
use redirector_lab::{Netns, Router, binary};

use crate::site::{dcdn, offer, wait_for_guard};

#[test]
fn a_target_that_does_not_resolve_is_warned_of_or_held() -> Result<()> {
    let netns = Netns::new("resolver")?;
    let mut router = Router::at(&netns, &[[127, 0, 0, 1].into()])?;
    let configure = |router: &Router, guard: &str| {
        router.configure(&format!(
            "dns.listen = $DNS
             zone = [{{ name = 'cdn.test', nameservers = ['ns.example'] }}]
             host = [
                 {{ name = 'v.cdn.test', dns-default = 'default.example' }},
                 {{ name = 'w.cdn.test', dns-default = '192.0.2.1', fallback = 'edge.cdn.test' }},
             ]
             [[dcdn]]
             name = 'a'
             fci.file = 'a.json'
             {guard}"
        ))
    };
    configure(&router, "")?;
    router.write("resolv.conf", "nameserver 127.0.0.1\n")?;
    router.write("a.json", offer("gone.cdn.test", 4))?;
    // `ip netns exec` gives the command mounts of its own.
    let script =
        r#"mount --bind resolv.conf /etc/resolv.conf && exec "$0" serve -c redirector.toml"#;
    let mut serve = netns.command("sh");
    serve
        .current_dir(router.dir())
        .args(["-c", script])
        .arg(binary()?);
    router.spawn_command(&mut serve)?;
    router.wait_ready()?;
    wait_for_guard(
        &router,
        "exceeded",
        "its target gone.cdn.test does not resolve",
    )?;

    configure(&router, "guard = {}")?;
    router.reload()?;
    // The resolver refuses the last, which says nothing of the name.
    for (target, is_held) in [
        ("edge.cdn.test", false),
        ("lost.cdn.test", true),
        ("edge.invalid", true),
        ("edge.elsewhere.test", false),
    ] {
        router.write("a.json", offer(target, 4))?;
        router.reload()?;
        let held = &dcdn(&router, "a")?["guard"]["held"];
        assert_eq!(
            held.to_string().contains(target),
            is_held,
            "{target}: {held}"
        );
        let explanation = router.json(&["explain", "v.cdn.test", "198.18.0.1"])?;
        assert_eq!(
            explanation["dns"]["answers"][0]["target"] != target,
            is_held,
            "{target}"
        );
    }
    Ok(())
}
