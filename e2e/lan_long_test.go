//go:build linux && long

package e2e

import (
	"encoding/xml"
	"fmt"
	"net"
	"net/http"
	"os"
	"strings"
	"testing"

	"golang.org/x/sys/unix"
)

func TestLongMDNSFindsMembersThatBothMoved(t *testing.T) {
	net := newInternet(t)
	home, cabin := net.router(10, lenient), net.router(20, lenient)
	a, b := home.machine("a", 2).start("serve", "--mdns"), home.machine("b", 3)
	b.start("serve", "--mdns", "--join", a.ok("invite")).sync()
	a.stop()
	a.moveTo(cabin, 8)
	b.moveTo(cabin, 9) // while it runs
	if got := a.start("serve").reaches(b, "direct"); !strings.Contains(got.Address, "192.168.20.9") || cabin.quiet() {
		t.Errorf("b is at %s; the LAN was quiet: %v", got.Address, cabin.quiet())
	}
}

const (
	gatewayService = "urn:schemas-upnp-org:service:WANIPConnection:1"
	gatewayDevice  = `<root xmlns="urn:schemas-upnp-org:device-1-0"><device>
		<deviceType>urn:schemas-upnp-org:device:WANConnectionDevice:1</deviceType>
		<serviceList><service><serviceType>` + gatewayService + `</serviceType><controlURL>/control</controlURL></service></serviceList>
		</device></root>`
	gatewayReply = `<s:Envelope xmlns:s="http://schemas.xmlsoap.org/soap/envelope/"><s:Body><Response>
		<NewRSIPAvailable>0</NewRSIPAvailable><NewNATEnabled>1</NewNATEnabled><NewExternalIPAddress>%s</NewExternalIPAddress>
		</Response></s:Body></s:Envelope>`
)

// mapPorts makes the router a UPnP gateway for its LAN.
func (r router) mapPorts() {
	var searches *net.UDPConn
	var web net.Listener
	r.enter(func() error {
		lan, err := net.InterfaceByName("br0")
		if err == nil {
			searches, err = net.ListenMulticastUDP("udp4", lan, &net.UDPAddr{IP: net.IPv4(239, 255, 255, 250), Port: 1900})
		}
		if err == nil {
			web, err = net.Listen("tcp", fmt.Sprintf("192.168.%d.1:5000", r.n))
		}
		return err
	})
	r.t.Cleanup(func() { searches.Close(); web.Close() })
	go func() {
		for packet := make([]byte, 2048); ; {
			n, from, err := searches.ReadFromUDP(packet)
			if err != nil {
				return
			}
			if strings.Contains(string(packet[:n]), "WANConnectionDevice:1") {
				_, _ = searches.WriteToUDP(fmt.Appendf(nil, "HTTP/1.1 200 OK\r\nST: urn:schemas-upnp-org:device:WANConnectionDevice:1\r\n"+
					"USN: uuid:router\r\nLOCATION: http://%s/\r\n\r\n", web.Addr()), from)
			}
		}
	}()
	go http.Serve(web, http.HandlerFunc(func(w http.ResponseWriter, request *http.Request) { //nolint:errcheck // it ends with the test
		if request.Method == http.MethodGet {
			fmt.Fprint(w, gatewayDevice)
			return
		}
		var call struct {
			Add struct{ NewProtocol, NewExternalPort, NewInternalClient, NewInternalPort string } `xml:"Body>AddPortMapping"`
		}
		if xml.NewDecoder(request.Body).Decode(&call) == nil && call.Add.NewProtocol != "" {
			_, _ = r.try("nft add rule ip home forwards iifname wan %s dport %s dnat to %s:%s",
				strings.ToLower(call.Add.NewProtocol), call.Add.NewExternalPort, call.Add.NewInternalClient, call.Add.NewInternalPort)
		}
		fmt.Fprintf(w, gatewayReply, r.outside())
	}))
}

func TestLongAMappedPortNeedsNoServer(t *testing.T) {
	net := newInternet(t)
	home := net.router(10, strict)
	home.mapPorts()
	desktop, laptop := home.machine("desktop", 2).start("serve", "--upnp"), net.router(20, strict).machine("laptop", 2)
	eventually(t, func() error {
		if told := strings.Join(desktop.status().Addresses, " "); !strings.Contains(told, home.outside()+"/tcp") {
			return fmt.Errorf("the desktop is at %s", told)
		}
		return nil
	})
	laptop.start("serve", "--join", desktop.ok("invite")).reaches(desktop, "direct")
	desktop.prints("the router forwards /ip4/"+home.outside(), "doctor")
	desktop.prints("laptop can dial this machine", "doctor")
}

// enter runs work in the namespace. Sockets that it opens stay there.
func (p place) enter(work func() error) {
	p.t.Helper()
	elsewhere(p.t, func() error {
		ns, err := os.Open(p.path)
		if err != nil {
			return err
		}
		defer ns.Close()
		if err := unix.Setns(int(ns.Fd()), unix.CLONE_NEWNET); err != nil {
			return err
		}
		return work()
	})
}
