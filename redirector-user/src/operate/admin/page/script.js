// The status page. Text from peers reaches the document only as text nodes, by way of `element`.

const POLL_MS = 1000;
const TIMEOUT_MS = 10000;
// Traffic by dCDN is averaged over this many polls.
const WINDOW = 10;
const MOST_WARNINGS = 100;
const MOST_PROBLEMS = 5;
// With less than this left, renewal has failed for a day.
const SHORT_VALIDITY = 4 * 86400;
const MOST_WEIGHTS = 5;
const TONES = { active: 'good', drained: 'quiet', waiting: 'warn', restrained: 'warn', empty: 'warn', unhealthy: 'bad' };

const byId = (id) => document.getElementById(id);
const sum = (numbers) => numbers.reduce((total, number) => total + number, 0);
const whole = new Intl.NumberFormat('en').format;
const short = new Intl.NumberFormat('en', { notation: 'compact', maximumSignificantDigits: 3 }).format;
const perSecond = (rate) => (rate >= 1e5 ? short(rate) : whole(rate < 10 ? +rate.toFixed(1) : Math.round(rate)));
const percent = (part, total) => (total > 0 ? `${((100 * part) / total).toFixed(1)}%` : '–');
const counted = (count, noun) => `${whole(count)} ${noun}${count === 1 ? '' : 's'}`;
const dotted = (...parts) => parts.filter(Boolean).join(' · ');

let history = [];
let pointer = null;
let readings = [];

function duration(seconds) {
  const [size, unit] = [[86400, 'd'], [3600, 'h'], [60, 'min']].find(([size]) => seconds >= 2 * size) ?? [1, 's'];
  return `${Math.max(0, Math.floor(seconds / size))} ${unit}`;
}

function element(tag, className, ...children) {
  const made = document.createElement(tag);
  if (className) made.className = className;
  made.append(...children.filter(Boolean));
  return made;
}

function shape(tag, attributes, text = '') {
  const made = document.createElementNS('http://www.w3.org/2000/svg', tag);
  Object.entries(attributes).forEach(([name, value]) => made.setAttribute(name, value));
  made.textContent = text;
  return made;
}

const badge = (text, tone) => element('span', `badge ${tone}`, text);

// Replaces only what differs, so that a selection in the rest survives each poll.
function fill(parent, ...wanted) {
  if (typeof parent === 'string') parent = byId(parent);
  wanted = wanted.filter(Boolean).map((node) => (node instanceof Node ? node : new Text(node)));
  const present = [...parent.childNodes];
  present.slice(wanted.length).forEach((node) => node.remove());
  wanted.forEach((node, at) => {
    const old = present[at];
    if (!old) parent.append(node);
    else if (old.cloneNode().isEqualNode(node.cloneNode())) fill(old, ...node.childNodes);
    else old.replaceWith(node);
  });
}

async function get(path) {
  const response = await fetch(path, { signal: AbortSignal.timeout(TIMEOUT_MS) });
  if (!response.ok) throw new Error((await response.text()).trim());
  return response.json();
}

async function poll() {
  if (!document.hidden) await get('page/state').then(show).catch(showLoss);
  setTimeout(poll, POLL_MS);
}

function show(state) {
  const { status } = state;
  document.title = `${state.node} · redirector`;
  document.body.classList.remove('stale');
  fill('about', dotted(state.node, status.version, `up ${duration(state.uptime)}`));
  showReadiness(state.unready ? 'not ready' : 'ready', state.unready && `Not ready for traffic: ${state.unready}`);
  byId('host').placeholder = state.example?.replace('*', 'www') ?? '';
  history = state.history;
  showWarnings(status.warnings);
  showTiles(status);
  drawChart();
  showTraffic(status, state.uptime);
  showSigned(status);
  showOthers(status);
  showOutcomes(status, state.reasons);
}

function showLoss(error) {
  document.body.classList.add('stale');
  showReadiness('no answer', `The router gives no status (${error.message}). Trying again.`);
}

function showReadiness(label, trouble) {
  fill('readiness', label);
  byId('readiness').className = `badge ${trouble ? 'bad' : 'good'}`;
  fill('trouble', trouble);
  byId('trouble').hidden = !trouble;
}

function showWarnings(warnings) {
  const more = warnings.length - MOST_WARNINGS;
  byId('warnings').hidden = warnings.length === 0;
  fill('warning-count', counted(warnings.length, 'warning'));
  fill(
    'warning-list',
    ...warnings.slice(0, MOST_WARNINGS).map((warning) => element('li', '', warning)),
    more > 0 && element('li', 'quiet', `“redirector status” lists ${whole(more)} more.`),
  );
}

function showTiles({ xdp, table, dcdns }) {
  const total = (rate) => rate.xdp + rate.userspace;
  const recent = history.slice(-5);
  fill('rate', recent.length ? perSecond(sum(recent.map(total)) / recent.length) : '–');
  fill('rate-note', `peak ${perSecond(Math.max(0, ...history.map(total)))}`);

  const minute = history.slice(-60);
  const modes = xdp.interfaces.map(({ name, mode }) => `${name} ${mode === 'none' ? 'not attached' : mode}`);
  fill('share', percent(sum(minute.map((rate) => rate.xdp)), sum(minute.map(total))));
  fill('share-note', dotted(...modes) || 'no interface is configured');

  const inState = (state) => dcdns.filter((dcdn) => dcdn.state === state).length;
  const others = Object.keys(TONES).filter((state) => state !== 'active' && inState(state));
  fill('active', `${inState('active')} of ${dcdns.length}`);
  fill('active-note', dotted(...others.map((state) => `${inState(state)} ${state}`)));

  fill('prefixes', table.prefixes >= 1e6 ? short(table.prefixes) : whole(table.prefixes));
  const maps = xdp['map-bytes'] > 0 && `${Math.ceil(xdp['map-bytes'] / 2 ** 20)} MiB of maps`;
  fill('prefixes-note', dotted(counted(table.hosts, 'host'), maps));
}

// Userspace is stacked on XDP, so the top edge is the whole rate.
function drawChart() {
  const chart = byId('chart');
  const { width, height } = chart.getBoundingClientRect();
  const [left, right, top, bottom] = [42, width - 2, 8, height - 22];
  const span = [60, 120, 180].find((seconds) => seconds >= (history[0]?.age ?? 0)) ?? 300;
  const shown = history.filter((rate) => rate.age <= span);
  const peak = Math.max(4, ...shown.map((rate) => rate.xdp + rate.userspace));
  const magnitude = 10 ** Math.floor(Math.log10(peak / 4));
  const step = magnitude * [1, 2, 5, 10].find((factor) => 4 * factor * magnitude >= peak);
  const steps = Math.ceil(peak / step);
  const x = (age) => right - (age / span) * (right - left);
  const y = (rate) => bottom - (rate / (steps * step)) * (bottom - top);

  const parts = [];
  for (let line = 0; line <= steps; line++) {
    const at = y(line * step);
    parts.push(shape('line', { class: 'grid', x1: left, x2: right, y1: at, y2: at }));
    parts.push(shape('text', { x: left - 7, y: at + 4, 'text-anchor': 'end' }, short(line * step)));
  }
  for (const [age, anchor] of [[span, 'start'], [span / 2, 'middle'], [0, 'end']]) {
    const label = age === 0 ? 'now' : `${age % 60 ? `${age} s` : `${age / 60} min`} ago`;
    parts.push(shape('text', { x: x(age), y: height - 4, 'text-anchor': anchor }, label));
  }
  const points = (value) => shown.map((rate) => `${x(rate.age).toFixed(1)},${y(value(rate)).toFixed(1)}`);
  const [floor, middle, ceiling] = [() => 0, (rate) => rate.xdp, (rate) => rate.xdp + rate.userspace].map(points);
  for (const [name, under, over] of [['userspace', middle, ceiling], ['xdp', floor, middle]]) {
    if (!shown.some((rate) => rate[name] > 0)) continue;
    parts.push(shape('polygon', { class: `area ${name}`, points: [...over, ...[...under].reverse()].join(' ') }));
    parts.push(shape('polyline', { class: `edge ${name}`, points: over.join(' ') }));
  }

  const picked = pointer === null ? undefined : shown.find((rate) => x(rate.age) >= pointer);
  if (picked) parts.push(shape('line', { class: 'cursor', x1: x(picked.age), x2: x(picked.age), y1: top, y2: bottom }));
  fill(chart, ...parts);

  const read = picked ?? shown.at(-1) ?? { xdp: 0, userspace: 0 };
  const key = (name, label) => element('span', '', element('i', name), `${label} ${perSecond(read[name])}`);
  const when = picked && element('span', '', `${Math.round(picked.age)} s ago`);
  fill('legend', when, key('xdp', 'XDP'), key('userspace', 'Userspace'));
}

function showTraffic(status, uptime) {
  // No dCDN has the empty name, so it stands for the hosts' defaults.
  const counts = new Map(status.dcdns.map(({ name, answers }) => [name, answers + httpRedirects(status, name)]));
  counts.set('', status.counters['default-answers'] + (status.http?.requests.default ?? 0));
  const now = { counts, uptime, at: performance.now() / 1000 };
  readings = [...readings.filter((old) => old.uptime <= uptime && old.at > now.at - 2 * WINDOW), now].slice(-WINDOW - 1);

  const [first] = readings;
  const rates = new Map([...counts].map(([name, count]) => {
    const added = count - (first.counts.get(name) ?? count);
    return [name, added > 0 ? added / (now.at - first.at) : 0];
  }));
  const isBusy = sum([...rates.values()]) > 0;
  const amounts = isBusy ? rates : counts;
  const total = sum([...amounts.values()]);
  const what = status.http ? 'DNS answers and HTTP redirects' : 'DNS answers';
  fill('traffic-note', `${what} ${isBusy ? `in the last ${Math.round(now.at - first.at)} s` : 'since the start'}`);

  const traffic = (name) => {
    const [amount, length] = [amounts.get(name), element('span')];
    length.style.width = `${total > 0 ? (100 * amount) / total : 0}%`;
    const figure = element('span', 'quiet', isBusy ? `${perSecond(amount)}/s` : short(amount));
    return [element('div', 'bar', length), element('div', 'amount', figure, element('b', '', percent(amount, total)))];
  };
  const row = (dcdn) => element(
    'li', '',
    title(dcdn.name, badge(dcdn.state, TONES[dcdn.state]), dcdn.guard?.held && badge('held', 'warn')),
    ...traffic(dcdn.name),
    element('p', 'quiet', describe(dcdn, status.time)),
    element('p', 'quiet coverage', reach(dcdn.coverage)),
    ...problems(dcdn).map((problem) => element('p', 'bad', problem)),
  );
  const ordered = [...status.dcdns].sort((a, b) => a.priority - b.priority);
  const note = element('p', 'quiet', 'clients that no dCDN can take');
  fill('dcdns', ...ordered.map(row), element('li', 'default', title('Host defaults'), ...traffic(''), note));
}

function httpRedirects({ http }, name) {
  return http && Object.hasOwn(http.redirects, name) ? http.redirects[name] : 0;
}

const title = (name, ...states) => element('div', 'name', element('b', '', name), ...states);

function reach({ offered, won }) {
  const amount = (count) => (count < 1e10 ? whole(count) : count.toExponential(2).replace('+', ''));
  const family = (key, label) => +offered[key] > 0 && `${label}: offers ${amount(+offered[key])}, wins ${amount(+won[key])}`;
  return dotted(family('ipv4', 'IPv4 addresses'), family('ipv6', 'IPv6 addresses')) || 'takes nobody';
}

function setWeights({ all, hosts }) {
  const each = Object.entries(hosts).map(([host, weight]) => `${weight} for ${host}`);
  const more = each.length - MOST_WEIGHTS;
  const parts = [all !== null && `${all} for all hosts`, ...each.slice(0, MOST_WEIGHTS), more > 0 && `and ${more} more`];
  return `weight set to ${parts.filter(Boolean).join(', ')}`;
}

function describe({ source, health, capacity, ...dcdn }, now) {
  return dotted(
    dcdn.surrogate && 'own surrogate',
    `priority ${dcdn.priority}`,
    dcdn.weight !== 1 && `weight ${dcdn.weight}`,
    dcdn['set-weights'] && setWeights(dcdn['set-weights']),
    source && [source.kind, source.location].filter(Boolean).join(' '),
    source?.updated && `updated ${duration(now - source.updated)} ago`,
    health ? `${health.up} of ${counted(health.up + health.down + health.unchecked, 'target')} up`
      : source?.updated && counted(dcdn['redirect-targets'], 'target'),
    capacity?.['keep-percent'] < 100 && `keeps ${capacity['keep-percent']}% of its share`,
  );
}

// What is held or restrains it, and each `error` that any part of the router reports of it.
function problems(dcdn) {
  const errors = (value) => {
    if (value === null || typeof value !== 'object') return [];
    const own = typeof value.error === 'string' ? [[value.target, value.error].filter(Boolean).join(': ')] : [];
    return [...own, ...Object.values(value).flatMap(errors)];
  };
  const { held, exceeded, 'rolled-back': rolledBack } = dcdn.guard ?? {};
  const guard = [
    held && `version ${held.version} is held: ${held.reason}`,
    rolledBack && `version ${rolledBack} is rolled back`,
    exceeded && `live although ${exceeded}`,
  ];
  const all = [...guard.filter(Boolean), ...dcdn.restraints, ...errors(dcdn)];
  const more = all.length - MOST_PROBLEMS;
  return more > 1 ? [...all.slice(0, MOST_PROBLEMS), `and ${more} more`] : all;
}

function showSigned({ dnssec = [], time }) {
  const row = (zone) => {
    const left = zone.expires - time;
    const state = left <= 0 ? badge('expired', 'bad') : left < SHORT_VALIDITY ? badge('expiring', 'warn') : badge('signed', 'good');
    const tags = [...new Set([...zone['key-signers'], ...zone['zone-signers']])];
    const about = dotted(
      counted(zone.signatures, 'signature'),
      left > 0 && `the first expires in ${duration(left)}`,
      `${tags.length === 1 ? 'key' : 'keys'} ${tags.join(', ')}`,
      zone.cds && 'CDS published',
    );
    return element('li', '', title(zone.zone, state), element('p', 'quiet', about));
  };
  byId('signed').hidden = dnssec.length === 0;
  fill('signed-list', ...dnssec.map(row));
}

function showOthers({ ucdns, fleet }) {
  const row = (name, state, about, error) => element(
    'li', '', title(name, state), element('p', 'quiet', about), error && element('p', 'bad', error),
  );
  const rows = (ucdns ?? []).map((ucdn) => {
    const error = ucdn['last-error'];
    const about = dotted('upstream CDN', counted(ucdn.hosts, 'host'), ucdn.metadata);
    return row(ucdn.name, error ? badge('failing', 'bad') : badge('current', 'good'), about, error);
  });
  if (fleet) {
    const state = fleet.connected ? badge('connected', 'good') : badge('cut off', 'bad');
    rows.push(row('Fleet', state, dotted(`node ${fleet.node}`, fleet.server), fleet.error));
  }
  byId('others').hidden = rows.length === 0;
  fill('other-list', ...rows);
}

function showOutcomes({ counters, http }, reasons) {
  const column = (heading, counts) => {
    const seen = Object.entries(counts).filter(([, count]) => count > 0).sort((a, b) => b[1] - a[1]);
    const items = seen.map(([name, count]) => element('li', '', element('span', '', name), element('span', '', whole(count))));
    return element('div', '', element('h3', '', heading), items.length ? element('ul', '', ...items) : element('p', 'quiet', 'none'));
  };
  const inXdp = (passed) => Object.fromEntries(
    Object.entries(counters.xdp).filter(([name]) => reasons.includes(name) === passed),
  );
  fill(
    'outcomes',
    column('Ended in XDP', inXdp(false)),
    column('Why XDP passed up', inXdp(true)),
    column('Ended in userspace', counters.userspace),
    http && column('HTTP requests', http.requests),
  );
}

function reasoning(label, { answers, scope, dcdns, 'ecs-ignored': ecsIgnored }) {
  const answer = ({ target, dcdn, percent }) => element(
    'p', 'answer',
    element('code', '', target ?? 'asked for each request'),
    element('span', 'quiet', ` ${dotted(dcdn ? `from ${dcdn}` : 'the host’s default', percent < 100 && `${percent}%`)}`),
  );
  const verdict = ({ name, chosen, reason, footprint }) => element(
    'li', '',
    badge(chosen ? 'chosen' : 'passed over', chosen ? 'good' : 'quiet'),
    element('span', '', element('b', '', name), `: ${dotted(reason, footprint)}`),
  );
  const isDns = label === 'DNS';
  return element(
    'div', '',
    element('h3', '', dotted(label, isDns && `scope /${scope}`, isDns && ecsIgnored && 'ignored as an ECS subnet')),
    ...answers.map(answer),
    element('ul', 'verdicts', ...dcdns.map(verdict)),
  );
}

byId('explain').addEventListener('submit', async (event) => {
  event.preventDefault();
  try {
    const { dns, http, https, holds } = await get(`page/explain?${new URLSearchParams(new FormData(event.target))}`);
    const web = JSON.stringify(http) === JSON.stringify(https) ? { 'HTTP and HTTPS': http } : { HTTP: http, HTTPS: https };
    const parts = Object.entries({ DNS: dns, ...web });
    const notes = holds.map((hold) => element('p', 'bad', hold));
    fill('explanation', ...parts.map(([label, part]) => part && reasoning(label, part)), ...notes);
  } catch (error) {
    fill('explanation', element('p', 'bad', error.message));
  }
});

for (const type of ['pointermove', 'pointerleave']) {
  byId('chart').addEventListener(type, (event) => {
    pointer = type === 'pointermove' ? event.clientX - byId('chart').getBoundingClientRect().left : null;
    drawChart();
  });
}
addEventListener('resize', drawChart);
poll();
